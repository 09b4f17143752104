"""What the equations are, as users state them. Nothing here knows of meshes."""
